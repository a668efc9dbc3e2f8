# Fits three models to the sample data. The arguments are the samples' folder and the one for the results.
folders <- commandArgs(trailingOnly = TRUE)
read_sample <- function(name) read.delim(file.path(folders[1], name))
write_result <- function(table, name) {
  write.table(format(table, digits = 8, trim = TRUE), file.path(folders[2], name), sep = "\t", quote = FALSE, row.names = FALSE)
}
every_tenth <- function(table) table[seq(1, nrow(table), 10), ]

# Repeated records, with independent animals and contemporary groups.
records <- read_sample("repeated/records.txt")
control <- lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
fit <- lme4::lmer(y1 ~ sex + age + (1 | animal) + (1 | cg), records, control = control)
write_result(as.data.frame(lme4::VarCorr(fit))[c("grp", "vcov")], "lme4_variances.txt")
write_result(every_tenth(as.data.frame(lme4::ranef(fit))[c("grpvar", "grp", "condval")]), "lme4_solutions.txt")

write_fit <- function(fit, name) {
  write_result(data.frame(genetic = fit$Vu, residual = fit$Ve), paste0(name, "_variances.txt"))
  values <- data.frame(animal = names(fit$u), value = c(fit$u), pev = c(fit$u.SE)^2)
  write_result(every_tenth(values), paste0(name, "_solutions.txt"))
}
fit_animals <- function(records, k) {
  records <- subset(records, !is.na(y1) & animal %in% rownames(k))
  z <- outer(records$animal, rownames(k), "==") + 0
  rrBLUP::mixed.solve(records$y1, z, k, model.matrix(~ factor(cg) + sex, records), SE = TRUE)
}

# An animal model, with A by the tabular method. The animals are numbered from 1, parents first.
pedigree <- read_sample("herd/pedigree.txt")
a <- diag(nrow(pedigree))
dimnames(a) <- list(pedigree$animal, pedigree$animal)
for (i in which(pedigree$sire > 0)) {
  earlier <- seq_len(i - 1)
  a[i, earlier] <- a[earlier, i] <- (a[earlier, pedigree$sire[i]] + a[earlier, pedigree$dam[i]]) / 2
  a[i, i] <- 1 + a[pedigree$sire[i], pedigree$dam[i]] / 2
}
records <- read_sample("herd/records.txt")
write_fit(fit_animals(records, a), "rrblup_pedigree")

# GBLUP, with rrBLUP's own G. A byte of the .bed file holds four calls, from its lowest bits on.
ids <- read.table(file.path(folders[1], "herd/chip.fam"))$V2
bytes <- as.integer(readBin(file.path(folders[1], "herd/chip.bed"), "raw", 1e7))[-(1:3)]
codes <- outer(4^(0:3), bytes, function(place, byte) byte %/% place %% 4)
calls <- matrix(c(1, NA, 0, -1)[codes + 1], nrow = length(ids), dimnames = list(ids))
write_fit(fit_animals(records, rrBLUP::A.mat(calls, min.MAF = 0.05)), "rrblup_genomic")
