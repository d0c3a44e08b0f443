# PPML by fixest, for the benchmark: Rscript scripts/fixest_fit.R ROWS.parquet THREADS
# The rows have the columns y and cluster, terms x0, x1..., effects f0, f1..., and a slope s0 if f0 has one.

arguments <- commandArgs(trailingOnly = TRUE)
rows <- nanoparquet::read_parquet(arguments[1])
terms <- grep("^x", names(rows), value = TRUE)
effects <- grep("^f", names(rows), value = TRUE)
slopes <- sub("f", "s", effects)
effects <- ifelse(slopes %in% names(rows), sprintf("%s[%s]", effects, slopes), effects)
model <- as.formula(paste("y ~", paste(terms, collapse = " + "), "|", paste(effects, collapse = " + ")))
fit <- fixest::fepois(
  model, rows,
  cluster = ~cluster, ssc = fixest::ssc(K.adj = FALSE), nthreads = as.integer(arguments[2]), notes = FALSE
)
coefficients <- data.frame(estimate = unname(coef(fit)), std_error = as.numeric(fixest::se(fit)))
cat(jsonlite::toJSON(list(converged = fit$convStatus, coefficients = coefficients), auto_unbox = TRUE, digits = NA), "\n")
