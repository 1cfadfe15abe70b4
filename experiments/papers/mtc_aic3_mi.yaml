# Taha, Ahmed and Mohamed: motor imagery, leaving one subject out. See docs/studies.md.
# Times count from the cue, which is 3.5 s into a trial.
name: mtc-aic3-mi
dataset: {name: mtc_aic3_mi}
paradigm: {name: motor_imagery, band: [8, 30], window: [-3.5, 5.5], causal: false}   # the whole trial
evaluation: {name: loso}
pipelines:
  published:
    - reject_motion: {threshold: 2.5, rest: [0, 0, 1]}
    - &notch {notch: {frequencies: 50}}
    - &ica {ica: {exclude: [0, 1, 2]}}
    - &baseline {baseline: {window: [-3.5, -1.5]}}
    - &crop {crop: {window: [-1, 2.5]}}
    - zscore
    - &five {channels: {keep: [Fz, C3, Cz, C4, Pz]}}
    - welch
    - scaler
    - &boost {adaboost: {n_estimators: 100, learning_rate: 1}}
  grid_search:   # the choice of classifier, made inside each training fold
    - reject_motion: {threshold: 2.5, rest: [0, 0, 1]}
    - *notch
    - *ica
    - *baseline
    - *crop
    - zscore
    - *five
    - welch
    - scaler
    - search: choice
      of:
        - adaboost:
            n_estimators: {search: choice, of: [50, 100]}
            learning_rate: {search: choice, of: [0.1, 1]}
        - svm
        - logistic_regression: {max_iter: 1000}
  improved:      # the sensor's real rest, artifacts found in the data, and the 4 s of imagery
    - reject_motion
    - *notch
    - crop: {window: [0, 4]}   # first, or ICA would take the filters' edges for artifacts
    - ica
    - zscore
    - *five
    - welch
    - scaler
    - *boost
  best:          # it uses the test subject's unlabelled trials
    {preset: transfer_ts, window: [0.5, 4], set: {recentre.by: subject}}
  csp_lda: {preset: csp_lda, window: [0, 4]}
tuning: {sampler: grid, inner_folds: 3}
published:
  dataset: mtc_aic3_mi
  evaluation: loso
  note: over 35 subjects, and at chance. Here a session that two subjects share never trains its copy.
  figures: {published: {accuracy: 0.498}}
