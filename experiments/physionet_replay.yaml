# Left against right hand for a new person, trial by trial and as a stream.
name: physionet-replay
dataset: {name: physionet, subjects: 1-16}
paradigm: {name: motor_imagery, band: [8, 32], window: [0.5, 3]}
evaluation: {name: loso}
replay: {every: 0.25, false_per_minute: 1}
pipelines: [aligned_csp_lda, transfer_ts, transfer_net]
