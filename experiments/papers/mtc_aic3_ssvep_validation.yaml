# Taha, Ahmed and Mohamed: SSVEP, on the official validation split. See docs/studies.md.
# Times count from the cue, which is 2 s into a trial.
name: mtc-aic3-ssvep-validation
dataset: {name: mtc_aic3_ssvep}
paradigm: {name: ssvep, band: [5, 40], window: [-2, 5], causal: false}   # the whole trial
evaluation: {name: holdout, test: validation}
pipelines:
  published:
    - &notch {notch: {frequencies: [50, 60, 100, 120], quality: 30}}
    - suppress_outliers: {threshold: 5}
    - zscore
    - car
    - crop: {window: [-1, 3]}   # it misses the last quarter of the stimulus
    - &bank
      fbcca:
        bands: [[5, 15], [6, 14], [10, 20], [14, 22], [22, 30], [30, 38], [8, 18], [18, 28]]
        harmonics: 3
        features: extended
    - scaler
    - &svm {svm: {kernel: linear, class_weight: balanced}}
  improved:   # the same, over the 4 s of the stimulus
    [*notch, suppress_outliers, zscore, car, {crop: {window: [0, 4]}}, *bank, scaler, *svm]
  best:   # transfer_ssvep, which uses the test subject's unlabelled trials
    window: [0, 4]
    steps:
      - *notch
      - union: [[harmonic_snr], [fbcca], [subject_snr: {by: subject}]]
      - scaler
      - recentre: {by: subject, prior: 4}
      - ridge
  cca: {window: [0, 4], steps: [*notch, cca, strongest]}
  fbcca: {window: [0, 4], steps: [*notch, fbcca, strongest]}
  trca: {window: [0, 4], steps: [*notch, trca]}
