"""Tracks people who carry no tag, from radars' speeds that are not labelled with a target."""
