# Classical against neural pipelines, on the same 4 folds of whole subjects, in two bands.
# Unfiltered signals hold a slow response that need not be imagery: see docs/neural.md.
# Nearly all the time goes to braindecode's two networks. Without them it takes a few minutes.
name: classical-vs-neural
dataset: {name: physionet, subjects: 1-16}
paradigm: {name: motor_imagery, classes: [left_hand, right_hand], band: [8, 32], window: [0, 3]}
evaluation: {name: cross_subject, folds: 4}
seed: 0
pipelines:
  csp_lda: csp_lda
  csp_lda_unfiltered: {preset: csp_lda, band: null}
  aligned_csp_lda: aligned_csp_lda
  aligned_csp_lda_unfiltered: {preset: aligned_csp_lda, band: null}
  fbcsp_lda: fbcsp_lda
  fbcsp_lda_unfiltered: {preset: fbcsp_lda, band: null}
  ts_lr: ts_lr
  ts_lr_unfiltered: {preset: ts_lr, band: null}
  csp_net: csp_net
  csp_net_unfiltered: {preset: csp_net, band: null}
  fbcsp_net: fbcsp_net
  fbcsp_net_unfiltered: {preset: fbcsp_net, band: null}
  eegnet: eegnet
  eegnet_unfiltered: {preset: eegnet, band: null}
  shallow_convnet: shallow_convnet
  shallow_convnet_unfiltered: {preset: shallow_convnet, band: null}
  fast_eegnet: {preset: fast_eegnet, seeds: 3}
  fast_eegnet_unfiltered: {preset: fast_eegnet, band: null, seeds: 3}
  unaligned_fast_eegnet: {steps: &unaligned [{network: {model: FastEEGNet}}], seeds: 3}
  unaligned_fast_eegnet_unfiltered: {band: null, steps: *unaligned, seeds: 3}
