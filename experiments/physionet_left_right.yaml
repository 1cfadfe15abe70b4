# Imagined left against right fist, on subjects that training never saw.
# The window and the zero-phase filter are MOABB's, as in most published scores. That window holds the
# response to the cue, and the controls say who leans on it.
name: physionet-left-right
dataset: {name: physionet, subjects: 1-16}
paradigm:
  {name: motor_imagery, classes: [left_hand, right_hand], band: [8, 32], window: [0, 3], causal: false}
evaluation: {name: loso}
seed: 0
pipelines:
  csp_lda: csp_lda
  aligned_csp_lda: aligned_csp_lda
  ts_lr: ts_lr
  eegnet:
    steps:
      - resample: {to: 80}  # holds the whole band in half the samples
      - network:
          model: FastEEGNet
          options: {kernel_length: 40}  # half a second, as in its paper
