# The references and channel selectors of papers/electrode_selection.yaml, on PhysioNet.
name: physionet-electrode-selection
dataset: {name: physionet, subjects: 1-16}
paradigm: {name: motor_imagery, classes: [left_hand, right_hand], band: [8, 25], window: [0.5, 4]}
evaluation: {name: within_subject}
pipelines:
  csp_svm:
    - &covariance {covariance: {estimator: trace}}
    - &csp {csp: {n_filters: 6, pick: ends, relative: true}}
    - svm
  car_svm: [car, *covariance, *csp, svm]
  laplacian_svm: [laplacian, *covariance, *csp, svm]
  ica_svm: [{ica: {n_components: 20}}, *covariance, *csp, svm]
  anatomical_svm: [anatomical_channels, *covariance, *csp, svm]
  refined_svm: [anatomical_channels, backward_channels, *covariance, *csp, svm]
  histogram_svm: [histogram_channels, *covariance, *csp, svm]
  control_svm: {band: null, window: [-2, 4], steps: [*covariance, *csp, svm]}
