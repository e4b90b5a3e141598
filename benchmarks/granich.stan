// The HIV model of Granich and others (2009), fitted to antenatal prevalence.
// Nobody is on ART in the years of the data, so those compartments are left out.
functions {
  // Prevalence at the start and after each year, by the classical Runge-Kutta method. The state
  // is the susceptible, and then the four stages of infection. It is updated an element at a
  // time, since Stan would allocate memory for every operation on so short a vector.
  vector course(vector theta, data real susceptible, data real birth, data real death,
                int years, int steps) {
    real lambda0 = theta[1], alpha = theta[2], n = theta[3], rho = theta[5];
    real leaving = rho + death;
    array[5] real state = {susceptible, theta[4], 0, 0, 0};
    array[5] real trial = state;
    array[5] real slope, weighted;
    vector[years + 1] prevalence;
    prevalence[1] = state[2] / sum(state);
    for (year in 1:years) {
      for (i in 1:steps) {
        for (stage in 1:4) {
          real everyone = sum(trial);
          real share = sum(trial[2:5]) / everyone;
          real infections = lambda0 * exp(-alpha * share ^ n) * share * trial[1];
          slope[1] = birth * everyone - death * trial[1] - infections;
          slope[2] = infections - leaving * trial[2];
          for (k in 3:5) slope[k] = rho * trial[k - 1] - leaving * trial[k];
          for (k in 1:5) {
            if (stage == 1) weighted[k] = slope[k];
            else if (stage < 4) weighted[k] = fma(2.0, slope[k], weighted[k]);
            else state[k] = fma(1.0 / (6 * steps), weighted[k] + slope[k], state[k]);
            if (stage < 4) trial[k] = fma((stage < 3 ? 0.5 : 1.0) / steps, slope[k], state[k]);
            else trial[k] = state[k];
          }
        }
      }
      prevalence[year + 1] = sum(state[2:5]) / sum(state);
    }
    return prevalence;
  }
}
data {
  real susceptible, birth, death;
  int years, steps_per_year, surveys;
  // Each survey lies `fraction` of the way from row `before` of the course to the next.
  array[surveys] int before;
  vector[surveys] fraction, positive, tested;
  // Lognormal priors of lambda0, alpha, n, seed and rho, and the overdispersion's half-normal one.
  vector[5] medians, sigmas;
  real overdispersion_sd;
  // A unit metric for `whitened` is the dense metric root * root' for the logs.
  vector[6] centre;
  matrix[6, 6] root;
}
transformed data {
  array[surveys] int after;
  for (i in 1:surveys) after[i] = before[i] + 1;
  vector[5] log_medians = log(medians);
}
parameters {
  vector[6] whitened;
}
transformed parameters {
  vector[6] logs = centre + root * whitened;
  vector[years + 1] prevalence
    = course(exp(logs[1:5]), susceptible, birth, death, years, steps_per_year);
}
model {
  real overdispersion = exp(logs[6]);
  vector[surveys] expected = (1 - fraction) .* prevalence[before] + fraction .* prevalence[after];
  vector[surveys] a = expected / overdispersion, b = (1 - expected) / overdispersion;
  target += normal_lupdf(logs[1:5] | log_medians, sigmas);
  target += normal_lupdf(overdispersion | 0, overdispersion_sd) + logs[6];
  // The beta-binomial, written out since a share times a size is not a whole number.
  target += sum(lbeta(positive + a, tested - positive + b) - lbeta(a, b));
}
