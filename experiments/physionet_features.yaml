# The features of the PSD, DCT-energy and mental-tasks studies, on PhysioNet.
name: physionet-features
dataset: {name: physionet, subjects: 1-16}
paradigm: {name: motor_imagery, classes: [left_hand, right_hand], band: [8, 32], window: [0.5, 3]}
evaluation: {name: within_subject}
pipelines: [csp_lda, trcsp_lda, fbcsp_lda, psd_adaboost, dct_nb, dct_knn]
