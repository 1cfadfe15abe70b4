# Decoders for a new person, with no label of theirs: beside the classical baselines.
# The window leaves out the response to the cue. See docs/transfer.md, also for other datasets.
name: transfer
dataset: {name: physionet, subjects: 1-16}
paradigm: {name: motor_imagery, classes: [left_hand, right_hand], band: [8, 32], window: [0.5, 3]}
evaluation: {name: loso}
pipelines:
  ts_lr: ts_lr
  aligned_csp_lda: aligned_csp_lda
  transfer_ts: transfer_ts
  transfer_net: transfer_net
  transfer_ensemble: transfer_ensemble
