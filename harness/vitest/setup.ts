// vitest re-evaluates a setup file for each test file, but evaluates its imports only once.
import { prepareReproducers, prepareTestFile } from './worker.ts'

await prepareReproducers()
prepareTestFile()
