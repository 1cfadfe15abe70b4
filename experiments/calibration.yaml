# How many trials does a new user have to record? Each has 45: the last 25 are tested every time.
name: calibration
dataset: {name: physionet, subjects: 1-16}
paradigm: {name: motor_imagery, classes: [left_hand, right_hand], band: [8, 32], window: [0.5, 3]}
evaluation: {name: calibration, trials: [0, 10, 20]}
pipelines: [csp_lda, aligned_csp_lda, transfer_ts, transfer_net, transfer_ensemble]
