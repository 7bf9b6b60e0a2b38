"""From float weights to integer tables in one walk, each weight refitted to make up for earlier errors."""

from lutllm_train.scheme import Form
from lutllm_train.shared_settings import BlockTraining
from lutllm_train.stages.codebooks import GPTVQ, KMeans, Tables
from lutllm_train.stages.stage import FLOAT, WALK, Job, Model, Recipe, Room, Sizes, keys

RESIDENT = WALK | keys("calibration", "importance_tokens")  # all that a resident fit reads


class Fit(GPTVQ):
    name, takes, gives, needs_codebooks = "fit", (Form.DENSE, Form.LUT), Form.INTEGER, False
    table, settings = "blocks", BlockTraining()
    rounds = GPTVQ.rounds | keys("calibration", "embedding_rounds gated_rounds")
    reads = KMeans.reads | GPTVQ.reads | Tables.reads | rounds
    reads |= keys("calibration", "importance_tokens correlate_rows refit_head ridge drift_ridge gated_tokens")
    for_codebooks = reads - RESIDENT | keys("blocks", "tokens weight_rate gain_rate centroid_rate")

    def run(self, model: Model, job: Job) -> None:
        from lutllm_train.calibration import codebooks, resident

        (resident.fit_model if model.config.plan.default.is_resident else codebooks.fit)(model, job)

    def unused(self, recipe: Recipe) -> frozenset[str]:
        rates = frozenset() if recipe.blocks.tokens else keys("blocks", "weight_rate gain_rate centroid_rate")
        return super().unused(recipe) | rates

    def room(self, sizes: Sizes) -> Room:
        walk, used = super().room(sizes), self.used(sizes.recipe)
        memory = walk.memory
        if used.get("calibration.embedding_rounds"):
            memory += FLOAT * sizes.head  # the embedding's gradient
            sizes.host = 2 * sizes.head  # from here on, it is not tied to the head
        if tokens := used.get("calibration.importance_tokens"):
            memory = max(memory, sizes.gradients(tokens))
            memory += FLOAT * sizes.correlations * used.get("calibration.correlate_rows", 0)
        return walk._replace(memory=memory)


STAGES = (Fit(),)
