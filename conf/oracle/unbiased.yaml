biased: false
batch: 1
stratified: false
