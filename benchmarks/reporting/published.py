"""Figures that the paper published. None of them was measured here.

The paper is Yu, Li, Gu, Liang and Zhang, "Joint Localization and Data Detection in Ambient Backscatter
Communications". It used 300 frames, or groups, at each SNR.
"""

PAPER_FRAMES = 300
_NO_ERRORS = {-15.0: 0.0, -10.0: 0.0, -5.0: 0.0}

#: Method, then measure, then SNR in dB: the values that the paper's text states.
SINGLE_FRAME = {
    "paper": {
        "ber": {-30.0: 0.348995, -20.0: 0.004656} | _NO_ERRORS,
        "rmse_m": {-30.0: 3.1573, -22.5: 1.0771, -20.0: 1.073},
        "outage": {-30.0: 0.09, -27.5: 0.0267},
    },
    "grid": {
        "ber": {-30.0: 0.394868, -20.0: 0.007090} | _NO_ERRORS,
        "rmse_m": {-30.0: 7.9180},
        "outage": {-30.0: 0.36},
    },
    "fs-sbl": {"outage": {-30.0: 0.9333}},
    "mmv-sbl": {
        "ber": {-30.0: 0.454339, -20.0: 0.003915} | _NO_ERRORS,
        "rmse_m": {-30.0: 18.8859, -22.5: 3.3255},
        "outage": {-30.0: 0.76, -27.5: 0.3367},
    },
}

#: GeoFrameNet with CFGC-Net, by the number of frames: over the eight SNRs, geometric-mean RMSE and mean outage.
FUSION = {
    "geometric_mean_rmse_m": {1: 1.3880, 2: 1.1834, 4: 1.1021, 8: 1.0784},
    "mean_outage": {1: 0.0225, 2: 0.0146, 4: 0.0100, 8: 0.0104},
}

ABLATION_SNR_DB = -20.0
ABLATIONS = {
    "full": {"ber": 0.0047, "rmse_m": 1.073},
    "first-symbol": {"ber": 0.0868, "rmse_m": 5.509},
    "hard-top-1": {"ber": 0.0858, "rmse_m": 1.328},
    "detached-gradient": {"ber": 0.0130, "rmse_m": 1.106},
    "no-offset": {"rmse_m": 1.256},
}

#: Table II, on an RTX 5080: milliseconds a frame, or a group for CFGC-Net.
TABLE_II_MS = {
    "Grid-LS": 0.372,
    "FS-SBL": 2224.0,
    "MMV-SBL": 16455.0,
    "GeoFrameNet": 1.199,
    "CFGC-Net, F = 2": 5.177,
    "CFGC-Net, F = 4": 9.073,
    "CFGC-Net, F = 8": 16.924,
}
