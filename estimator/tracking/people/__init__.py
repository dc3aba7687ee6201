"""Follows people who carry nothing, from radars' speeds that name nobody."""
