"""The command, but method indexed draws its shared samples as Adaptive does.

This is a trial, on the library's private names. See README.md.
"""

import sampled_softmax as lib
from sampled_softmax.harness import cli


class Combined(lib.Indexed):
    def __init__(self, num_classes, in_features, **options):
        super().__init__(num_classes, in_features, **options)
        self.shared = lib.Adaptive(num_classes, in_features)
        self.clusters = self.shared.clusters

    @property
    def probs(self):
        return self.shared.probs if "shared" in self._modules else self._buffers["probs"]

    def refresh(self):
        """The shared proposal refreshes itself as it learns."""

    def observe(self, batch, classes):
        super().observe(batch, classes)
        self.shared._learn(batch, classes)

    def _order(self, hidden):
        return self.shared._order(hidden)


if __name__ == "__main__":
    lib.Indexed = Combined
    cli.main()
