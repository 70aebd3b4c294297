/* The estimator's priors and thresholds. runtime/estimators/tuning.py gives the values, and says what they mean. */
#pragma once

typedef struct {
    int proposed_seeds, scanned_seeds, geometry_steps, symbol_steps, channel_rounds, most_paths, most_candidates;
    int cells_across, cells_around, most_cells, most_halvings;
    double prune_ratio, prune_margin, least_overhead, most_overhead, settled_gain, settled_signs, new_beam;
    double same_tag, whole_channel_cost, waveform_ridge;
    double least_amplitude, least_noise, offset_odds, offset_limit, lopsided_odds, log_amplitude_span, least_certainty;
    double sign_floor, deviations, error_along, error_in_all, steady_margin;
    double path_margin, least_path_share, step_reach, beam_threshold, diffuse_deviations, least_kept;
    double delay_shift, direction_shift, credible_share, lone_margin, least_chance, misfit_allowed, cell_margin;
    double blocked_fit, unblocked_fit, poor_fit, clean_fit, lobe_margin, model_error, gain_error, gain_doubt;
    double outside_density, outside_scale_m, unseen_evidence, coverage, timing_error;
    double detection_factor, further_evidence, sure_evidence;
} Tuning;
