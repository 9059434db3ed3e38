import { compareCases } from './compare.js'

compareCases('lifetime')
