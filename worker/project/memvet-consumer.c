typedef int memvet_consumer;
