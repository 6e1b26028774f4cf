"""What each figure and abbreviation on a page means: what it shows, its unit, and what good looks like.

The usual values of HRV are those of healthy adults over five minutes (Nunan, Sandercock and Brodie 2010).
"""

TERMS = {
    # One person's measures
    "Pulse rate": "The heart rate, in beats a minute (bpm), as the skin shows it. Adults at rest have about "
    "60 to 100.",
    "Trusted": "The share of the windows, in %, in which the pulse was clear enough for a rate. Near 100 is "
    "good; under 50 is doubtful.",
    "Breathing": "Breaths a minute, from how they sway the pulse. Adults at rest take about 12 to 20.",
    "SDNN": "The standard deviation of the intervals, in milliseconds (ms). Adults at rest have about 50 ± "
    "16 over five minutes. It grows with length, so compare it only between equal durations.",
    "RMSSD": "The usual change from one interval to the next (root mean square), in milliseconds (ms). "
    "Adults at rest have about 42 ± 15.",
    "LF/HF": "The intervals' slow swings (low frequency) over their fast ones (high frequency). It has no "
    "unit, and varies widely between people.",
    "pNN50": "The share of those changes that exceed 50 ms. It rises with RMSSD.",
    "SD1": "The spread from beat to beat: the width of a plot of each interval against the next (Poincaré "
    "plot). It is about 0.7 times RMSSD.",
    "SD2": "The slower spread: the length of that plot. It is usually larger than SD1.",
    "LF": "The power of the intervals' slow swings, from 0.04 to 0.15 Hz. Compare it within one person.",
    "HF": "That of their fast swings, from 0.15 to 0.4 Hz, which mostly follow the breath.",
    # The columns of an evaluation
    "Front end": "How the pixels of the skin were averaged into colours.",
    "Reader": "How a rate was read from the method's waveform.",
    "MAE (bpm)": "Mean absolute error: the usual miss, in beats a minute. 0 is perfect, and under 2 is good.",
    "RMSE (bpm)": "Root mean square error. It is far above MAE where a few windows are far off.",
    "MAPE (%)": "Mean absolute error, as a share of the true rate. Lower is better.",
    "r": "Pearson's correlation with the true rate. 1 is perfect.",
    "Within 5 bpm (%)": "The windows whose best guess is that close. 100 is perfect.",
    "Coverage (%)": "The windows whose rate was trusted and reported. High is good, if few of them are "
    "wrong.",
    "Bias (bpm)": "The mean of the estimate less the reference. 0 is best.",
    "Lower limit": "In bpm. 95 % of the differences should lie above it. Near 0 is good.",
    "Upper limit": "In bpm. Likewise, below it.",
    "Reported, 10 off (%)": "The reported rates that are over 10 bpm wrong. It should be near 0.",
    "Interval holds (%)": "How often a reported 95 % interval holds the true rate. It should be near 95.",
    "In tolerance (%)": "The time in which the best guess is within the tolerance. 100 is perfect.",
    "Accurate run (s)": "How long it stays within the tolerance at a stretch, on average. Longer is better.",
    "Waveform SNR (dB)": "Signal-to-noise ratio: the part of the waveform that follows the contact pulse, "
    "over the rest. Above 0, the pulse is the larger part.",
    "Spectral SNR (dB)": "The power at the true rate and its double, over the rest. Higher is better.",
    "MACC": "The largest correlation with the contact pulse, at any delay. 1 is perfect.",
    "Beat interval RMSE (ms)": "The error of single intervals between beats. For HRV, it should be well "
    "under the RMSSD, which is about 40.",
    "Missed beats (%)": "The reference's beats that were not found. 0 is perfect.",
    "Given (%)": "The recordings for which HRV was reported. High is good, if the errors are low.",
    "SDNN MAE (ms)": "The usual miss in SDNN, the standard deviation of the intervals, which is itself "
    "about 50.",
    "RMSSD MAE (ms)": "The usual miss in RMSSD, the change from one interval to the next, which is about 40.",
    "SDNN interval holds (%)": "How often its 95 % interval holds the true value. It should be near 95.",
    "RMSSD interval holds (%)": "The same for RMSSD.",
}
