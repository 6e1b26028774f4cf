"""The full references of the works that the methods, front ends and readers name as their `source`."""

import re

MTCNN = "Zhang, Zhang, Li and Qiao 2016"
TASK_FORCE = "Task Force of the ESC and NASPE 1996"
BREATHING = "Karlen et al. 2013"

_TBME = "IEEE Transactions on Biomedical Engineering"
_REFERENCES = {
    "Álvarez Casado": "Álvarez Casado, C. and Bordallo López, M. (2023). Face2PPG: an unsupervised pipeline "
    "for blood volume pulse extraction from faces. IEEE Journal of Biomedical and Health Informatics 27(11), "
    "5530-5541.",
    "de Haan and Jeanne": "de Haan, G. and Jeanne, V. (2013). Robust pulse rate from chrominance-based rPPG. "
    f"{_TBME} 60(10), 2878-2886.",
    "de Haan and van Leest": "de Haan, G. and van Leest, A. (2014). Improved motion robustness of remote-PPG "
    "by using the blood volume pulse signature. Physiological Measurement 35(9), 1913.",
    "Jiang": "Jiang, W. J., Gao, S. C., Wittek, P. and Zhao, L. Real-time quantifying heart beat rate from "
    "facial video recording on a smart phone using Kalman filters.",
    "Karlen": "Karlen, W., Raman, S., Ansermino, J. M. and Dumont, G. A. (2013). Multiparameter respiratory "
    f"rate estimation from the photoplethysmogram. {_TBME} 60(7), 1946-1953.",
    "Kumar": "Kumar, M., Veeraraghavan, A. and Sabharwal, A. (2015). DistancePPG: robust non-contact vital "
    "signs monitoring using a camera. Biomedical Optics Express 6(5), 1565-1588.",
    "Mohamed-Ahmed": "Mohamed-Ahmed, Y. (2020). Non-contact heart rate estimation from video. Computer "
    "Science Tripos, Part II, Gonville and Caius College.",
    "Pilz": "Pilz, C. S., Zaunseder, S., Krajewski, J. and Blazek, V. (2018). Local group invariance for "
    "heart rate estimation from face videos in the wild. CVPR Workshops, 1254-1262.",
    "Poh": "Poh, M.-Z., McDuff, D. J. and Picard, R. W. (2011). Advancements in noncontact, multiparameter "
    f"physiological measurements using a webcam. {_TBME} 58(1), 7-11.",
    "Ruben": "Ruben, N. E. (2015). Remote heart rate estimation using consumer-grade cameras. MSc report, "
    "Utah State University.",
    "Task Force": "Task Force of the European Society of Cardiology and the North American Society of Pacing "
    "and Electrophysiology (1996). Heart rate variability: standards of measurement, physiological "
    "interpretation and clinical use. Circulation 93(5), 1043-1065.",
    "van der Kooij": "van der Kooij, K. M. and Naber, M. (2019). An open-source remote heart rate imaging "
    "method with practical apparatus and algorithms. Behavior Research Methods.",
    "Verkruysse": "Verkruysse, W., Svaasand, L. O. and Nelson, J. S. (2008). Remote plethysmographic imaging "
    "using ambient light. Optics Express 16(26), 21434-21445.",
    "Wang, den Brinker": "Wang, W., den Brinker, A. C., Stuijk, S. and de Haan, G. (2017). Algorithmic "
    f"principles of remote PPG. {_TBME} 64(7), 1479-1491.",
    "Zhang, Zhang": "Zhang, K., Zhang, Z., Li, Z. and Qiao, Y. (2016). Joint face detection and alignment "
    "using multitask cascaded convolutional networks. IEEE Signal Processing Letters 23(10).",
}


def references_in(text: str) -> list[str]:
    """Those that a text cites, in the order of their authors. A name in quotation marks is a user's."""
    return [full for name, full in _REFERENCES.items() if re.search(rf"(?<!“)\b{name}\b", text)]
