# Entries for four larger braindecode models, to copy. On a CPU, each takes many minutes a fold.
name: braindecode-models
dataset: {name: physionet, subjects: 1-16}
paradigm: {name: motor_imagery, classes: [left_hand, right_hand], band: [4, 40], window: [0.5, 4]}
evaluation: {name: cross_subject, folds: 4}
pipelines:
  csp_lda: csp_lda
  deep4net:
    - network: {model: Deep4Net, learning_rate: 0.001}
  eegconformer:
    - network:
        model: EEGConformer
        learning_rate: 0.0002
        schedule: warmup_cosine
        recombine: 8
  atcnet: atcnet
  fbcnet:
    - network: {model: FBCNet, learning_rate: 0.001}
