/** Sweep utilities that `hunt` needs in addition to the sweep functions. */

export { runContained } from '../faults/contained-run.ts'
