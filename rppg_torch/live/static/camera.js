// The camera, as small frames with the times at which they were taken.

const LONG_SIDE_PX = 320;
const MIN_STEP_S = 1 / 45;

const PROBLEMS = {
  NotAllowedError: "The camera was refused. Allow it for this page in the browser's site settings, then start again.",
  NotFoundError: "No camera was found. Plug one in, or drop a video below.",
  NotReadableError: "The camera could not start. Close any other program that is using it, then start again.",
};

export class Camera {
  #video;
  #context;
  #callback;

  /** Show the front camera in `video`. Throws an error whose message tells the user what to do. */
  static async open(video) {
    if (!navigator.mediaDevices) throw new Error("The browser opens a camera only over HTTPS, or on localhost.");
    if (!video.requestVideoFrameCallback) throw new Error("This browser cannot time camera frames. Update it.");
    const camera = new Camera(video);
    try {
      const wanted = { facingMode: "user", width: { ideal: 640 }, height: { ideal: 480 }, frameRate: { ideal: 30 } };
      video.srcObject = await navigator.mediaDevices.getUserMedia({ video: wanted });
      await video.play();
    } catch (error) {
      camera.close();
      throw new Error(PROBLEMS[error.name] ?? `The camera could not be opened: ${error.message}`);
    }
    return camera;
  }

  constructor(video) {
    this.#video = video;
    this.#context = document.createElement("canvas").getContext("2d", { alpha: false, willReadFrequently: true });
  }

  /** The width and height of the frames that are sent. They swap when a phone is turned. */
  get size() {
    const { videoWidth, videoHeight } = this.#video;
    const scale = Math.min(1, LONG_SIDE_PX / Math.max(videoWidth, videoHeight));
    return [Math.round(videoWidth * scale), Math.round(videoHeight * scale)];
  }

  /** Call `onFrame(seconds)` for each new frame, and `onEnd()` if the camera goes away. */
  watch(onFrame, onEnd) {
    let last = -Infinity;
    const step = (_, frame) => {
      this.#callback = this.#video.requestVideoFrameCallback(step);
      const time = (frame.captureTime ?? frame.presentationTime) / 1000;
      if (time - last < MIN_STEP_S) return;
      last = time;
      onFrame(time);
    };
    this.#callback = this.#video.requestVideoFrameCallback(step);
    this.#video.srcObject.getVideoTracks()[0].onended = onEnd;
  }

  /** The RGBA bytes of one part of the current frame. */
  pixels([x, y, width, height]) {
    const { canvas } = this.#context;
    const [frameWidth, frameHeight] = this.size;
    if (canvas.width !== frameWidth || canvas.height !== frameHeight) {
      Object.assign(canvas, { width: frameWidth, height: frameHeight });
      this.#context.imageSmoothingQuality = "medium"; // average the sensor's pixels, rather than pick some
    }
    this.#context.drawImage(this.#video, 0, 0, frameWidth, frameHeight);
    return this.#context.getImageData(x, y, width, height).data;
  }

  close() {
    if (this.#callback) this.#video.cancelVideoFrameCallback(this.#callback);
    this.#video.srcObject?.getTracks().forEach((track) => track.stop());
    this.#video.srcObject = null;
  }
}
