# The setting of the VTC paper, with all that Fairgate adds to it turned off:
#   fairgate-eval simulate overload-2 --engine paper --config config/paper.yaml
policy: vtc
predictor: none
cost: {input: 1, output: 2}
self_tuning: false
headroom: 0
burst: 0
overtake: 0
stagger: false
