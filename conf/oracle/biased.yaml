biased: true
batch: 1
stratified: false
