_target_: faithful_sa.models.examples.sparse_game
first_states: 20
second_states: 60
actions: 2
successors: 3
beta: 0.9
seed: 0
