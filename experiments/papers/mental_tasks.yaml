# Dehrouye-Semnani and colleagues: ten pairs of mental tasks, three kinds of CSP, four classifiers.
# See docs/studies.md.
name: mental-tasks
dataset: {name: bnci2015_004}
paradigm: {name: motor_imagery, pairs: true, band: [8, 30], window: [0, 7], causal: false}
evaluation: {name: subsampling, repeats: 100, test_size: 0.3, by: trial}
pipelines:
  csp_lda:
    - &covariance {covariance: {estimator: trace}}
    - &csp {csp: {n_filters: 6, pick: ends, relative: true}}
    - lda
  csp_1nn: [*covariance, *csp, &1nn {knn: {n_neighbors: 1}}]
  csp_linear_svm: [*covariance, *csp, &linear {svm: {kernel: linear}}]
  csp_rbf_svm: [*covariance, *csp, svm]
  trcsp_lda: [*covariance, trcsp, lda]
  trcsp_1nn: [*covariance, trcsp, *1nn]
  trcsp_linear_svm: [*covariance, trcsp, *linear]
  trcsp_rbf_svm: [*covariance, trcsp, svm]
  fbcsp_lda: [filter_bank, fbcsp, lda]
  fbcsp_1nn: [filter_bank, fbcsp, *1nn]
  fbcsp_linear_svm: [filter_bank, fbcsp, *linear]
  fbcsp_rbf_svm: [filter_bank, fbcsp, svm]
published:
  dataset: bnci2015_004
  evaluation: subsampling
  note: >-
    each is for the best of the ten pairs, which the paper names only for FBCSP. So large a gap between
    1-NN and the other classifiers on the same features is suspect.
  figures:
    csp_lda: {classes: best, accuracy: 0.51-0.54}
    csp_1nn: {classes: best, accuracy: 0.68}
    csp_linear_svm: {classes: best, accuracy: 0.51-0.54}
    csp_rbf_svm: {classes: best, accuracy: 0.51-0.54}
    trcsp_lda: {classes: best, accuracy: 0.51-0.54}
    trcsp_1nn: {classes: best, accuracy: 0.68}
    trcsp_linear_svm: {classes: best, accuracy: 0.51-0.54}
    trcsp_rbf_svm: {classes: best, accuracy: 0.51-0.54}
    fbcsp_lda: {classes: best, accuracy: 0.51-0.54}
    fbcsp_1nn: {classes: word vs feet, accuracy: 0.69}
    fbcsp_linear_svm: {classes: best, accuracy: 0.51-0.54}
    fbcsp_rbf_svm: {classes: best, accuracy: 0.51-0.54}
