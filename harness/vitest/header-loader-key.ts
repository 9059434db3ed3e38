/** The `globalThis` symbol key of the worker's loader function, which each generated header module calls. */
export const LOADER_KEY = 'memvet.importHeader'
