"""Serve a trained layer's table from a faiss index. Needs `pip install faiss-cpu`."""

import faiss
import torch
import torch.nn.functional as F

from sampled_softmax import SampledSoftmax


def as_points(head, vectors, last):
    """The bias becomes one more coordinate, in which every query has a 1."""
    vectors = F.normalize(vectors.float(), dim=1) if head.normalize else vectors.float()
    return torch.cat([vectors, last.float()[:, None]], 1).detach().cpu().numpy()


def build_index(head):
    """Exact. For approximate search, put an IVF or HNSW index for inner products in its place."""
    ids = torch.arange(head.num_classes)
    if head.excluded is not None:
        ids = ids[~torch.isin(ids, head.excluded.cpu())]
    bias = head.weight.new_zeros(head.num_classes) if head.bias is None else head.bias
    index = faiss.IndexIDMap(faiss.IndexFlatIP(head.in_features + 1))
    index.add_with_ids(as_points(head, head.weight[ids], bias[ids]), ids.numpy())
    return index


def search(index, head, hidden, k):
    """The ids that ``head.topk`` gives. The temperature and a cap change no order."""
    return torch.from_numpy(
        index.search(as_points(head, hidden, hidden.new_ones(len(hidden))), k)[1]
    )


if __name__ == "__main__":
    head, users = (
        SampledSoftmax(32, 50_000, normalize=True, excluded=[0]),
        torch.randn(2, 32),
    )
    print(search(build_index(head), head, users, 5), head.topk(users, 5).indices, sep="\n")
