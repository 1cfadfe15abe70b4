# The DCT-energy paper on ECoG, finger against tongue. See docs/studies.md.
name: dct-energy-ecog
dataset: {name: bcic3_1}
paradigm: {name: motor_imagery, band: null, window: [0, 3], causal: false}   # the presets have their own filter
evaluation: {name: within_subject, folds: 10, by: trial}
pipelines: [dct_nb, dct_knn]
published:
  dataset: bcic3_1
  evaluation: within_subject
  note: the paper's accuracies are lost, and which error belongs to which case is inferred.
  figures:
    dct_nb: {relative_absolute_error: 0.3773}
    dct_knn: {relative_absolute_error: 0.2303}
