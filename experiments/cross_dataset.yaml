# Train on PhysioNet and test on Graz, and the other way round, on the three channels that both have.
# See docs/leaderboard.md for the Graz files.
name: cross-dataset
dataset:
  - {name: physionet, subjects: 1-16}
  - {name: files, as: graz, root: datasets/graz2b}
paradigm: {name: motor_imagery, classes: [left_hand, right_hand], band: [8, 32], window: [0.5, 3]}
evaluation: {name: cross_dataset}
pipelines: [csp_lda, mdm, ts_lr, aligned_csp_lda, transfer_ts, transfer_net, transfer_ensemble]
