# Accuracy and bit rate against the length of the window, which starts 1 s after the cue.
# To name `rest` too: --set 'paradigm.classes=[rest, 13, 17, 21]'
name: kalunga-windows
dataset: {name: kalunga2016, subjects: 1-6}
paradigm: {name: ssvep, classes: ["13", "17", "21"], band: [5, 45], window: [1, 5]}
evaluation: {name: loso}
pipelines:
  fbcca_svm: {preset: fbcca_svm, lengths: [1, 2, 3, 4]}
  transfer_ssvep: {preset: transfer_ssvep, lengths: [1, 2, 3, 4]}
