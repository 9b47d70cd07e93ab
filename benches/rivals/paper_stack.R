# The paper's tools. Reads matrices from a folder, then does the job once for each line of input.
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) as.matrix(read.table(file.path(arguments[2], name)))

if (arguments[1] == "chain") {
  design <- read("design"); contrasts <- read("contrasts"); treated <- drop(read("treated")) == 1
  settings <- drop(read("settings")); start <- drop(read("start")); family <- binomial()
  profile <- function(theta) {
    weight <- plogis(drop(design %*% theta))
    agree <- (weight * contrasts[, 1] + (1 - weight) * contrasts[, 2] >= 0) == treated
    -glm.fit(design, agree, family = family)$deviance / 2
  }
  job <- function() {
    set.seed(1)
    last <- mcmc::metrop(profile, start, nbatch = settings[1], scale = settings[2])$final
    c(profile(last), last)
  }
} else {
  design <- read("design"); features <- read("features"); z <- read("z")
  job <- function() apply(z, 1, function(draw) quantreg::rq.fit.br(design, -drop(features %*% draw))$coefficients)
}

input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  cat(sprintf("%.17g", suppressWarnings(job())), "\n")
  flush(stdout())
}
