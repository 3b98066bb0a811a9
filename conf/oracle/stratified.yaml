biased: false
batch: 64
stratified: true
