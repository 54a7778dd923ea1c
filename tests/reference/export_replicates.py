"""Writes exported.json for replicates.R to read. Run as ``python -m tests.reference.export_replicates``."""

import json

from tests.reference.designs import BUILDERS, HERE, build

if __name__ == "__main__":
    exported = {}
    for name in filter(lambda name: name.startswith("exported"), BUILDERS):
        design = build(name)
        how = design.replication
        exported[name] = {
            "weights": design.weights.tolist(),
            "repweights": design.replicate_weights().to_numpy().tolist(),
        }
        exported[name] |= {"scale": how.scale, "rscales": how.rscales.tolist(), "mse": how.mse}
    (HERE / "exported.json").write_text(json.dumps(exported))
