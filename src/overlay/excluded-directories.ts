/** Directories of memvet's own, beside a supervisor's, that hosts must write to even from an overlay. */
export const excludedDirectories: Set<string> = new Set()

/** The directories of the supervisors whose hosts have entered an overlay. */
export const runDirectories: Set<string> = new Set()
