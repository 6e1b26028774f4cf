"""Why no rate is given. Each reason tells the user what to change."""

NO_FACE = "No face was found. Use more light or a closer view, or give a region with --roi."
FACE_AWAY = "The face is not in view. Face the camera, in good light."
WARMING_UP = "Measuring. Hold still for a few seconds."
TOO_FEW_FRAMES = "Too few frames arrive each second. Use more light, or a faster camera or connection."
