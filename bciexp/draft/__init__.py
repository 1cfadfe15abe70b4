"""What ``bciexp init`` writes: the starter experiment, or a draft for a folder of recordings."""
