# Can 24 of PhysioNet's 64 channels do what all of them do?
#   bciexp run experiments/physionet_channels.yaml    the held-out score: a search inside every fold
#   bciexp tune experiments/physionet_channels.yaml   the channels to deploy, and the Pareto front
name: physionet-channels
dataset: {name: physionet, subjects: 1-16}
paradigm: {name: motor_imagery, classes: [left_hand, right_hand], band: [8, 32], window: [0.5, 3]}
evaluation: {name: loso}
seed: 0
pipelines:
  csp_lda: csp_lda
  tuned_channels_csp_lda: tuned_channels_csp_lda
  anatomical: [anatomical_channels, covariance, csp, lda]
  histogram: [histogram_channels, covariance, csp, lda]
tuning: {trials: 50, inner_folds: 5, objectives: [accuracy, n_channels]}
