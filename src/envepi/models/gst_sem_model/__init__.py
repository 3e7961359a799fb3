"""``models.gst_sem``: its builder, its Gibbs sampler and its effects."""
