# The neuro-fuzzy paper: three imagined movements from C3 and C4. See docs/studies.md.
name: neuro-fuzzy
dataset: {name: physionet, subjects: [1, 4]}
paradigm: {name: motor_imagery, classes: [left_hand, right_hand, hands], band: null, window: [0, 4], causal: false}
evaluation: {name: subsampling, repeats: 20, test_size: 0.14, by: trial}
pipelines:
  whole_trials:
    - &two {channels: {keep: [C3, C4]}}
    - &lowpass {bandpass: {high: 30, order: 10}}
    - wavelet_ica
    - entropy_features
    - anfc: {rules: 2}
  # Two readings of the paper's "five folded" data. Both are applied after the split.
  five_windows: [*two, *lowpass, wavelet_ica, {windows: {length: 0.8}}, entropy_features, anfc]
  five_copies: [*two, *lowpass, wavelet_ica, {noisy_copies: {copies: 4}}, entropy_features, anfc]
  csp_lda: {preset: csp_lda, band: [8, 30]}   # on all channels, for scale
published:
  dataset: physionet
  evaluation: subsampling
  note: >-
    from one subject and one split, of data that was first multiplied by five, so segments or copies of
    a trial probably lay on both sides. Both-fists trials come from other runs than left and right.
  figures:
    five_windows: {accuracy: 0.88}
    five_copies: {accuracy: 0.88}
