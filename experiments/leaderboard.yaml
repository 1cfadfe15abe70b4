# Decoders for a new person, on two datasets: the standard baselines, the transfer presets and the
# networks. See docs/leaderboard.md.
name: leaderboard
dataset:
  - {name: physionet, subjects: 1-16}
  - {name: files, as: graz, root: datasets/graz2b}
paradigm: {name: motor_imagery, classes: [left_hand, right_hand], band: [8, 32]}
evaluation: {name: cross_subject, folds: 5}   # for the five of Graz, that is one subject a fold
metric: roc_auc
pipelines:
  logvar_lda: logvar_lda
  csp_lda: csp_lda
  mdm: mdm
  fgmdm: fgmdm
  ts_lr: ts_lr
  ts_svm: ts_svm
  aligned_csp_lda: aligned_csp_lda
  transfer_ts: transfer_ts
  transfer_net: {preset: transfer_net, seeds: 3}
  transfer_ensemble: {preset: transfer_ensemble, seeds: 3}
  csp_net: csp_net
  fast_eegnet: fast_eegnet
  eegnet: eegnet
  shallow_convnet: shallow_convnet
