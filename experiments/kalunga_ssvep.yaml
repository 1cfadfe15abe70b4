# The SSVEP methods on Kalunga's recordings. Subject 7 shares a run with subject 3, and is left out.
name: kalunga-ssvep
dataset: {name: kalunga2016, subjects: 1-6}
paradigm: {name: ssvep, classes: ["13", "17", "21"], band: [5, 45], window: [1, 5]}
evaluation: {name: loso}
pipelines:
  cca: cca
  fbcca: fbcca
  fbcca_svm: fbcca_svm
  transfer_ssvep: transfer_ssvep
  trca: [trca]
  ecca: ecca
  tdca: tdca
