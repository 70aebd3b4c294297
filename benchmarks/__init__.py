"""Accuracy and speed, measured beside the paper's figures and against baselines and peers."""

from runtime.common.moved import keep_old_names

keep_old_names(
    __name__,
    {
        "ablations": "measuring.ablations",
        "accuracy_plots": "reporting.accuracy_plots",
        "accuracy_tables": "reporting.accuracy_tables",
        "averaging": "baselines.averaging",
        "bootstrap": "measuring.bootstrap",
        "cases": "measuring.cases",
        "machine": "measuring.machine",
        "methods": "measuring.methods",
        "peers": "baselines.peers",
        "published": "reporting.published",
        "race": "measuring.race",
        "sbl": "baselines.sbl",
        "stages": "measuring.stages",
        "tables": "reporting.tables",
        "trials": "measuring.trials",
    },
)
