"""Write tests/data/tensorflow.json: inputs, and the losses and gradients that TensorFlow gives.

Run it with a Python that has tensorflow-cpu.
"""

import itertools
import json
from pathlib import Path

import numpy as np
import tensorflow as tf

ROWS, WIDTH, CLASSES, SAMPLES = 5, 3, 9, 6
rng, cases = np.random.default_rng(0), []
tf.random.set_seed(0)
for num_true, unique, remove in itertools.product((1, 3), (True, False), (True, False)):
    shapes = {"weights": (CLASSES, WIDTH), "biases": (CLASSES,), "inputs": (ROWS, WIDTH)}
    values = {name: rng.normal(size=shape).round(3) for name, shape in shapes.items()}
    leaves = {name: tf.Variable(value, dtype=tf.float32) for name, value in values.items()}
    labels, upstream = rng.integers(6, size=(ROWS, num_true)), rng.normal(size=ROWS).round(3)
    sampled = tf.random.log_uniform_candidate_sampler(labels, num_true, SAMPLES, unique, CLASSES)
    options = {"num_sampled": SAMPLES, "num_classes": CLASSES, "num_true": num_true}
    options["remove_accidental_hits"] = remove
    with tf.GradientTape() as tape:
        losses = tf.nn.sampled_softmax_loss(
            **leaves, **options, labels=labels, sampled_values=sampled
        )
        total = tf.reduce_sum(losses * upstream)
    grads = tape.gradient(total, leaves)
    cases.append(
        {
            "leaves": {name: value.tolist() for name, value in values.items()},
            "labels": labels.tolist(),
            "options": options,
            "sampled_values": [each.numpy().tolist() for each in sampled],
            "upstream": upstream.tolist(),
            "losses": losses.numpy().tolist(),
            "gradients": [tf.convert_to_tensor(grads[name]).numpy().tolist() for name in leaves],
        }
    )
path = Path(__file__).parents[1] / "tests" / "data" / "tensorflow.json"
path.write_text(json.dumps({"tensorflow": tf.__version__, "cases": cases}) + "\n")
