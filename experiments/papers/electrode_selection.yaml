# Katanforoush and Pourgholi: references and channel selection before CSP. See docs/studies.md.
name: electrode-selection
dataset: {name: bcic4_1}
paradigm: {name: motor_imagery, band: [8, 25], window: [0, 4], causal: false}   # each subject's own two classes
evaluation: {name: within_subject, folds: 10, by: trial}
pipelines:
  csp_knn:
    - &covariance {covariance: {estimator: trace}}
    - &csp {csp: {n_filters: 6, pick: ends, relative: true}}
    - knn
  csp_lda: [*covariance, *csp, lda]
  csp_svm: [*covariance, *csp, svm]
  car_knn: [car, *covariance, *csp, knn]
  car_lda: [car, *covariance, *csp, lda]
  car_svm: [car, *covariance, *csp, svm]
  laplacian_knn: [laplacian, *covariance, *csp, knn]
  laplacian_lda: [laplacian, *covariance, *csp, lda]
  laplacian_svm: [laplacian, *covariance, *csp, svm]
  ica_knn: [ica, *covariance, *csp, knn]
  ica_lda: [ica, *covariance, *csp, lda]
  ica_svm: [ica, *covariance, *csp, svm]
  anatomical_knn: [anatomical_channels, *covariance, *csp, knn]
  anatomical_lda: [anatomical_channels, *covariance, *csp, lda]
  anatomical_svm: [anatomical_channels, *covariance, *csp, svm]
  refined_knn: [anatomical_channels, backward_channels, *covariance, *csp, knn]
  refined_lda: [anatomical_channels, backward_channels, *covariance, *csp, lda]
  refined_svm: [anatomical_channels, backward_channels, *covariance, *csp, svm]
  histogram_knn: [histogram_channels, *covariance, *csp, knn]
  histogram_lda: [histogram_channels, *covariance, *csp, lda]
  histogram_svm: [histogram_channels, *covariance, *csp, svm]
  control_knn: {band: null, window: [-2, 6], steps: [*covariance, *csp, knn]}
  control_lda: {band: null, window: [-2, 6], steps: [*covariance, *csp, lda]}
  control_svm: {band: null, window: [-2, 6], steps: [*covariance, *csp, svm]}
published:
  dataset: bcic4_1
  evaluation: within_subject
  note: >-
    the paper describes no held-out data for choosing channels, and its seven subjects include three
    artificial ones. Here channels are chosen inside each training fold. Its seconds are from another
    machine.
  figures:
    csp_knn: {accuracy: 0.696, seconds: 22-23}
    csp_lda: {accuracy: 0.694, seconds: 22-23}
    csp_svm: {accuracy: 0.700, seconds: 22-23}
    car_knn: {accuracy: 0.698, seconds: 25}
    car_lda: {accuracy: 0.692, seconds: 25}
    car_svm: {accuracy: 0.702, seconds: 25}
    laplacian_knn: {accuracy: no clear gain, seconds: 36}
    laplacian_lda: {accuracy: no clear gain, seconds: 36}
    laplacian_svm: {accuracy: no clear gain, seconds: 36}
    ica_knn: {accuracy: 0.705, seconds: 105}
    ica_lda: {accuracy: 0.721, seconds: 105}
    ica_svm: {accuracy: 0.721, seconds: 105}
    anatomical_knn: {accuracy: 0.702, seconds: 11.6}
    anatomical_lda: {accuracy: 0.714, seconds: 11.6}
    anatomical_svm: {accuracy: 0.726, seconds: 11.6}
    refined_knn: {accuracy: 0.738, seconds: 10-11}
    refined_lda: {accuracy: 0.725, seconds: 10-11}
    refined_svm: {accuracy: 0.748, seconds: 10-11}
    histogram_knn: {accuracy: 0.772, seconds: 6.5-7.9}
    histogram_lda: {accuracy: 0.759, seconds: 6.5-7.9}
    histogram_svm: {accuracy: 0.792, seconds: 6.5-7.9}
    control_knn: {accuracy: 0.497, seconds: 30-32}
    control_lda: {accuracy: 0.503, seconds: 30-32}
    control_svm: {accuracy: 0.492, seconds: 30-32}
