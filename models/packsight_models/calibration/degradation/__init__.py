"""Lost lithium and lost active material, from how a pack's charge against voltage changes with age."""
