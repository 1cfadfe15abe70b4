# Four classical pipelines on SIMULATED recordings. It runs offline, in a few seconds.
name: quickstart
dataset: {name: simulated_mi, subjects: 1-8}
paradigm: {name: motor_imagery, classes: [left_hand, right_hand], band: [8, 32], window: [0.5, 3.5]}
evaluation: {name: loso}
seed: 0
pipelines: [csp_lda, csp_svm, aligned_csp_lda, ts_lr]
