// The regions over the face, and the scrolling waveform.

const SPAN_S = 8;
const OVERLAY_SCALE = 3;

export function drawRegions(canvas, [width, height], { polygons, region_weights: weights }) {
  const context = resized(canvas, width * OVERLAY_SCALE, height * OVERLAY_SCALE);
  context.setTransform(OVERLAY_SCALE, 0, 0, OVERLAY_SCALE, 0, 0);
  context.lineWidth = 0.4;
  const largest = Math.max(0, ...weights);
  polygons.forEach((corners, index) => {
    const share = largest ? Math.max(0, weights[index] ?? 0) / largest : 0;
    context.beginPath();
    corners.forEach(([x, y]) => context.lineTo(x, y));
    context.closePath();
    context.fillStyle = `hsl(${225 - 35 * share} 95% ${50 + 25 * share}% / ${0.55 * Math.sqrt(share)})`;
    context.strokeStyle = `rgb(255 255 255 / ${largest ? 0.5 * Math.sqrt(share) : 0.35})`;
    context.fill();
    context.stroke();
  });
}

/** Draw the waveform with the moment `now`, in the reading's seconds, at the right edge. */
export function drawWaveform(canvas, now, { waveform_time_s: times, waveform: values, rate_bpm: rate }) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const context = resized(canvas, Math.round(width * devicePixelRatio), Math.round(height * devicePixelRatio));
  context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  const style = getComputedStyle(canvas);
  const x = (time) => width * (1 - (now - time) / SPAN_S);

  context.fillStyle = style.getPropertyValue("--rule");
  for (let second = Math.ceil(now - SPAN_S); second <= now; second++) context.fillRect(x(second), 0, 1, height);

  const reach = Math.max(...values.filter((_, index) => times[index] > now - SPAN_S).map(Math.abs), 1e-9);
  context.beginPath();
  values.forEach((value, index) => {
    if (value === null) return;
    const point = [x(times[index]), height * (0.5 - (0.45 * value) / reach)];
    if (values[index - 1] === null) context.moveTo(...point);
    else context.lineTo(...point);
  });
  context.strokeStyle = style.getPropertyValue(rate === null ? "--withheld" : "--trusted");
  context.lineWidth = 2;
  context.lineJoin = "round";
  context.stroke();
}

function resized(canvas, width, height) {
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  context.resetTransform();
  context.clearRect(0, 0, width, height);
  return context;
}
