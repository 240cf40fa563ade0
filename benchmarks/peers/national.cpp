// The model of benchmarks/national/study.py's analysis.toml, for TMB. Each table's rows are sums of cells, and -1 marks a count of 1 to 9.
// A cell is population * G[sex, age, year] * A[county, age] * T[county, year], so exp is taken only of small arrays.
#include <TMB.hpp>

// The log-likelihood of one table, without its constants.
template <class Type>
Type table_likelihood(const vector<Type> &mean, const vector<int> &count) {
  Type total = 0;
  for (int i = 0; i < count.size(); i++) {
    total -= mean(i);
    if (count(i) > 0) total += Type(count(i)) * log(mean(i));
    if (count(i) < 0) {  // the sum of mean^k / k! for k from 1 to 9, by Horner's rule
      Type sum = 0;
      for (int k = 9; k >= 1; k--) sum = (sum + Type(1)) * mean(i) * Type(1.0 / k);
      total += log(sum);
    }
  }
  return total;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_ARRAY(people);  // year, age, sex, county
  DATA_IVECTOR(state);
  DATA_IVECTOR(band);  // each age's ten-year band
  DATA_IVECTOR(national);  // a table that is left out is empty
  DATA_IVECTOR(states);
  DATA_IVECTOR(county_years);
  DATA_IVECTOR(county_ages);
  DATA_VECTOR(offset);  // by year, age and sex
  DATA_SPARSE_MATRIX(by_age);  // (age, sex) by columns
  DATA_SPARSE_MATRIX(by_year);
  DATA_SPARSE_MATRIX(by_county);
  DATA_IVECTOR(penalty);  // which smooth, if any, each column of by_age belongs to
  DATA_VECTOR(age70);
  DATA_VECTOR(time);
  PARAMETER_VECTOR(level);  // centred on its regression, which keeps those coefficients out of the cells
  PARAMETER_VECTOR(slope);
  PARAMETER_VECTOR(trend);
  PARAMETER_VECTOR(of_age);
  PARAMETER_VECTOR(of_year);
  PARAMETER_VECTOR(of_county);
  PARAMETER_VECTOR(log_sd);  // level, slope, trend, and the two smooths

  int years = time.size(), ages = age70.size(), bands = band.maxCoeff() + 1, counties = level.size();
  int cells = years * ages * 2;
  vector<Type> sd = exp(log_sd), expected = by_county * of_county;
  Type value = dnorm(level, expected, sd(0), true).sum() + dnorm(slope, Type(0), sd(1), true).sum() +
               dnorm(trend, Type(0), sd(2), true).sum();
  for (int j = 0; j < of_age.size(); j++)
    if (penalty(j) > 0) value += dnorm(of_age(j), Type(0), sd(2 + penalty(j)), true);

  vector<Type> age_effect = by_age * of_age, year_effect = by_year * of_year, common(cells);
  for (int i = 0; i < cells; i++) common(i) = exp(offset(i) + age_effect(i / years) + year_effect(i % years));
  vector<Type> in_nation(cells), in_state(states.size()), in_year(county_years.size()), in_band(county_ages.size());
  in_nation.setZero(), in_state.setZero(), in_year.setZero(), in_band.setZero();
  for (int c = 0; c < counties; c++) {
    vector<Type> A = exp(level(c) + slope(c) * age70), T = exp(trend(c) * time);
    for (int s = 0, i = 0; s < 2; s++)
      for (int a = 0; a < ages; a++)
        for (int t = 0; t < years; t++, i++) {
          if (people(t, a, s, c) == 0) continue;
          Type cell = people(t, a, s, c) * common(i) * (A(a) * T(t));
          in_year((c * 2 + s) * years + t) += cell;
          in_band((c * 2 + s) * bands + band(a)) += cell;
          if (states.size()) in_state(state(c) * cells + i) += cell;
        }
  }
  for (int i = 0; i < states.size(); i++) in_nation(i % cells) += in_state(i);
  return -(value + table_likelihood(in_nation, national) + table_likelihood(in_state, states) +
           table_likelihood(in_year, county_years) + table_likelihood(in_band, county_ages));
}
