"""A t-SNE map of digits under the l4 distance: our graph into TSNE."""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits
from sklearn.manifold import TSNE
from sklearn.pipeline import make_pipeline

from lpsketch import SketchKNeighborsTransformer

X, y = load_digits(n_class=5, return_X_y=True)
perplexity = 15
points = make_pipeline(
    SketchKNeighborsTransformer(n_neighbors=3 * perplexity + 2),  # as many as TSNE asks for
    TSNE(perplexity=perplexity, metric="precomputed", init="random", random_state=0),
).fit_transform(X)

figure, ax = plt.subplots(layout="constrained")
for digit in range(5):
    ax.scatter(*points[y == digit].T, s=8, label=digit)
ax.set(title="Digits under the l4 distance", xlabel="t-SNE 1", ylabel="t-SNE 2")
ax.legend(title="digit")
figure.savefig("embedding.png")
print("Saved embedding.png")
