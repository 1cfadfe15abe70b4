# Classical against neural pipelines on PhysioNet, on the same 4 folds of whole subjects.
# The first group reads the band of imagery, after the response to the cue has passed. The second
# may read that response and the eyes too: it scores far more, and the controls show why.
name: classical-vs-neural
dataset: {name: physionet, subjects: 1-16}
paradigm: {name: motor_imagery, classes: [left_hand, right_hand], band: [8, 32], window: [0.5, 3]}
evaluation: {name: cross_subject, folds: 4}
seed: 0
pipelines:
  csp_lda: csp_lda
  aligned_csp_lda: aligned_csp_lda
  fbcsp_lda: fbcsp_lda
  ts_lr: ts_lr
  csp_net: {preset: csp_net, seeds: 3}
  eegnet: {preset: eegnet, seeds: 3}
  fast_eegnet: {preset: fast_eegnet, seeds: 3}

  slow_wave_lda: {preset: slow_wave_lda, window: [0, 3]}
  eegnet_unfiltered: {preset: eegnet, band: null, window: [0, 3], seeds: 3}
  fast_eegnet_unfiltered: {preset: fast_eegnet, band: null, window: [0, 3], seeds: 3}
