/** Reproducers in C. A front end imports this module only when a reproducer is requested. */

export { getCurrentRecording, getFindingRecording, type Recording, startRecording } from '../repro/recorder.ts'
export {
  describeReproducer,
  makeReproducer,
  REPRODUCER_OUTPUT,
  saveReproducer,
} from '../repro/reproducer.ts'
