# Alternating least squares on the output layers. One step is a sweep there and back.
name: als
max_steps: 600
