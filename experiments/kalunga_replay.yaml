# SSVEP for a new person, trial by trial and as a stream.
name: kalunga-replay
dataset: {name: kalunga2016, subjects: 1-6}
paradigm: {name: ssvep}
evaluation: {name: loso}
replay: {every: 0.25, false_per_minute: 1, gather: {search: choice, of: [0, 1, 2]}}
pipelines:
  fbcca: fbcca
  transfer_ssvep: transfer_ssvep
  short_fbcca: {preset: fbcca, window: [1, 2.5]}
  short_transfer: {preset: transfer_ssvep, window: [1, 2.5]}
