_target_: faithful_sa.Newton
