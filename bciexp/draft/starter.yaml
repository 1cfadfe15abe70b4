# A bciexp experiment. It runs offline, on SIMULATED recordings.
name: my-first-experiment     # the experiment's name in MLflow

dataset:
  name: simulated_mi          # `bciexp datasets list` shows the others
  subjects: 1-6               # or a list; leave it out for all that are there

paradigm:
  name: motor_imagery
  classes: [left_hand, right_hand]
  band: [8, 32]               # Hz; null leaves the recordings unfiltered
  window: [0.5, 3.5]          # seconds from the cue

evaluation:
  name: within_subject        # or chronological, within_session, cross_session, loso, cross_subject

controls: true                # check whether the eyes, the cue or the run give the labels away
seed: 0                       # the same seed gives the same scores

pipelines:                    # all are scored on the same splits
  csp_lda: csp_lda            # a preset; `bciexp pipelines` lists them, and the steps
  auto: auto                  # the best of a portfolio, chosen inside each training fold
  # eegnet: eegnet            # a neural network, which takes a few minutes
  motor_strip:                # a pipeline of your own
    band: [8, 26]             # overrides the paradigm's; so may window
    steps:
      - channels: {keep: [FC3, FC4, C5, C3, C1, C2, C4, C6, CP3, CP4]}
      - covariance
      - csp: {n_filters: 4}
      - svm: {kernel: linear}
