// A libcuda.so.1 with the calls that jaxscan makes through cuda.core. It declares CUDA's types itself, so it needs no
// toolkit. A function leaves out any last arguments that it doesn't read.
#include <sstream>
#include <vector>

#include "card.h"
#include "code.h"

static thread_local Card *current;

// STANDIN_CARDS has a line for each card, with its settings as pairs of a name and a number, a colon, and its name.
static std::deque<Card> *read_cards() {
    auto cards = new std::deque<Card>;
    std::istringstream lines(getenv("STANDIN_CARDS"));
    for (std::string line, setting; getline(lines, line);) {
        Card &card = cards->emplace_back();
        card.number = cards->size() - 1;
        card.name = line.substr(line.find(':') + 1);
        std::istringstream words(line.substr(0, line.find(':')));
        while (words >> setting) words >> card.settings[setting];
    }
    return cards;
}

static std::deque<Card> &cards = *read_cards();

// Do something with a card, while no other thread does.
template <class Action>
static Result with_card(int number, Action action) {
    if (number < 0 || number >= int(cards.size())) return INVALID_DEVICE;
    std::lock_guard lock(cards[number].mutex);
    return action(cards[number]);
}

// The same for this thread's current card, unless that has died.
template <class Action>
static Result in_context(Action action) {
    if (!current) return refuse(INVALID_CONTEXT, "This thread has no current context.");
    return with_card(current->number, [&](Card &card) { return card.error() ? card.error() : action(card); });
}

// CUDA's default streams have the handles 0, 1 and 2.
static bool is_default(Stream *stream) { return uintptr_t(stream) <= 2; }

template <class Action>
static Result on_stream(Stream *stream, Action action) {
    if (is_default(stream) || stream->card != current) return refuse(INVALID_HANDLE, "The stream is not this card's.");
    return in_context(action);
}

template <class Type, class Value>
static Result answer(Type *place, Value value) {
    *place = value;
    return SUCCESS;
}

static Result unsupported() { return refuse(NOT_SUPPORTED, "The host made a call that the stand-in doesn't have."); }

// Count a launch, do it, and play the faults that belong to launches.
static void execute(Card &card, std::function<void(bool wrong)> kernel) {
    if (++card["launches"] == card["dies_at"]) card["error"] = card["dies_with"];
    if (card.error()) return;
    unsigned seed = card["launches"] * 2654435761u;
    usleep(1000 * (card["delay"] + rand_r(&seed) % (card["jitter"] + 1)));
    kernel(card["bad_reciprocal"]);
}

extern "C" {

// What `cards.py` uses to change the cards of a running process.

long standin_compilations() { return compilations; }

// A test may bring a dead card back to life. The tasks that it still has come to nothing first, as they would have.
void standin_set(int number, const char *setting, long value) {
    with_card(number, [&](Card &card) {
        for (Stream *stream : card.streams) {
            if (card.error()) stream->advance(stream->queued);
        }
        return answer(&card[setting], value);
    });
}

long standin_get(int number, const char *setting) {
    long value = 0;
    with_card(number, [&](Card &card) { return answer(&value, card[setting]); });
    return value;
}

// The driver itself.

Result cuInit() { return cards.empty() ? NO_DEVICE : SUCCESS; }
Result cuDriverGetVersion(int *version) { return answer(version, atoi(getenv("STANDIN_VERSION"))); }
Result cuGetExportTable() { return NOT_FOUND; }  // NVRTC then does without the driver's cache.

// The bindings look up every call here, with the version of CUDA that brought it.
Result cuGetProcAddress_v2(const char *name, void **function, int version) {
    static void *self = dlopen("libcuda.so.1", RTLD_NOW);
    void *found = dlsym(self, name);
    return answer(function, version > atoi(getenv("STANDIN_VERSION")) ? nullptr : found ? found : (void *)unsupported);
}

Result cuGetErrorName(Result error, const char **name) {
    switch (error) {
        case OUT_OF_MEMORY: return answer(name, "CUDA_ERROR_OUT_OF_MEMORY");
        case DEVICE_UNAVAILABLE: return answer(name, "CUDA_ERROR_DEVICE_UNAVAILABLE");
        case NO_DEVICE: return answer(name, "CUDA_ERROR_NO_DEVICE");
        case ILLEGAL_ADDRESS: return answer(name, "CUDA_ERROR_ILLEGAL_ADDRESS");
        case LAUNCH_TIMEOUT: return answer(name, "CUDA_ERROR_LAUNCH_TIMEOUT");
        default: return answer(name, strdup(("CUDA_ERROR_" + std::to_string(error)).c_str()));
    }
}

Result cuGetErrorString(Result, const char **text) { return answer(text, "an error of the stand-in"); }

// Devices and contexts.

Result cuDeviceGetCount(int *count) { return answer(count, cards.size()); }

Result cuDeviceGet(int *device, int number) {
    return with_card(number, [&](Card &) { return answer(device, number); });
}

Result cuDeviceGetName(char *name, int size, int device) {
    return with_card(device, [&](Card &card) {
        snprintf(name, size, "%s", card.name.c_str());
        return SUCCESS;
    });
}

Result cuDeviceTotalMem(size_t *bytes, int device) {
    return with_card(device, [&](Card &card) { return answer(bytes, card["megabytes"] << 20); });
}

Result cuDeviceGetAttribute(int *value, int attribute, int device) {
    return with_card(device, [&](Card &card) {
        switch (attribute) {
            case 13: return answer(value, card["megahertz"] * 1000);  // CLOCK_RATE
            case 16: return answer(value, card["multiprocessors"]);   // MULTIPROCESSOR_COUNT
            case 75: return answer(value, card["arch"] / 10);         // COMPUTE_CAPABILITY_MAJOR
            case 76: return answer(value, card["arch"] % 10);         // COMPUTE_CAPABILITY_MINOR
            case 87: return answer(value, card["float64_ratio"]);     // SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO
            case 115: return answer(value, 1);                        // MEMORY_POOLS_SUPPORTED
            default: return refuse(INVALID_VALUE, "There is no attribute " + std::to_string(attribute) + ".");
        }
    });
}

Result cuDevicePrimaryCtxRetain(Card **context, int device) {
    return with_card(device, [&](Card &card) {
        card["contexts"]++;
        return card["busy"] ? DEVICE_UNAVAILABLE : answer(context, &card);
    });
}

// cuda.core keeps a context once it has one. So a card that is made busy later has to refuse here.
Result cuCtxSetCurrent(Card *context) {
    if (!context) return answer(&current, nullptr);
    return with_card(context->number, [](Card &card) {
        return card["busy"] ? DEVICE_UNAVAILABLE : answer(&current, &card);
    });
}

Result cuDevicePrimaryCtxRelease() { return SUCCESS; }
Result cuCtxGetCurrent(Card **context) { return answer(context, current); }
Result cuCtxGetDevice(int *device) { return current ? answer(device, current->number) : INVALID_CONTEXT; }

Result cuCtxGetStreamPriorityRange(int *least, int *greatest) {
    *least = 0;
    return in_context([&](Card &) { return answer(greatest, -5); });
}

// Streams and events. A stream is never deleted, since events and buffers may still refer to it.

Result cuStreamCreateWithPriority(Stream **stream) {
    return in_context([&](Card &card) { return answer(stream, card.streams.emplace_back(new Stream{&card})); });
}

Result cuStreamDestroy(Stream *stream) {
    return with_card(stream->card->number, [&](Card &) { return stream->advance(stream->queued); });
}

Result cuStreamSynchronize(Stream *stream) {
    return on_stream(stream, [&](Card &) { return stream->advance(stream->queued); });
}

Result cuStreamGetCtx(Stream *stream, Card **context) {
    return answer(context, is_default(stream) ? current : stream->card);
}

Result cuStreamIsCapturing(Stream *, int *status) { return answer(status, 0); }
Result cuThreadExchangeStreamCaptureMode() { return SUCCESS; }

Result cuEventCreate(Event **event) {
    return in_context([&](Card &card) { return answer(event, new Event{&card}); });
}

Result cuEventRecord(Event *event, Stream *stream) {
    return on_stream(stream, [&](Card &card) {
        if (event->card != &card) return refuse(INVALID_HANDLE, "The event is not this card's.");
        return answer(event, Event{&card, stream, stream->queued});
    });
}

Result cuEventSynchronize(Event *event) {
    return with_card(event->card->number, [&](Card &card) {
        return event->stream ? event->stream->advance(event->count) : card.error();
    });
}

Result cuEventDestroy(Event *event) {
    return with_card(event->card->number, [&](Card &card) {
        delete event;
        return card.error();
    });
}

// Memory. CUDA 13 finds a pool by its location, which is a type and a device.

Result cuDeviceGetMemPool(Card **pool, int device) {
    return with_card(device, [&](Card &card) { return answer(pool, &card); });
}

Result cuMemGetMemPool(Card **pool, int location[2]) { return cuDeviceGetMemPool(pool, location[1]); }
Result cuMemPoolGetAttribute(Card *, int, uint64_t *value) { return answer(value, 0); }
Result cuMemPoolSetAttribute() { return SUCCESS; }

Result cuMemAllocFromPoolAsync(char **address, size_t size, Card *pool, Stream *stream) {
    return on_stream(stream, [&](Card &card) {
        if (pool != &card) return refuse(INVALID_VALUE, "The pool is not this card's.");
        if (card["full"] || card["allocated"] + long(size) > card["megabytes"] << 20) return OUT_OF_MEMORY;
        stream->put([] {});
        auto buffer = std::make_shared<Buffer>(stream, size);
        card.buffers[buffer->data] = buffer;
        card["allocated"] += size;
        return answer(address, buffer->data);
    });
}

// The memory goes as soon as the stream gets there, which is the worst time for another stream that still needs it.
Result cuMemFreeAsync(char *address, Stream *stream) {
    return with_card(stream->card->number, [&](Card &card) {
        auto entry = card.buffers.extract(address);
        if (!entry) return refuse(INVALID_VALUE, "What is freed is no buffer of this card.");
        bool idle = stream->tasks.empty();
        stream->put([buffer = entry.mapped(), &card] {
            buffer->released = true;
            card["allocated"] -= buffer->size;
        });
        return idle ? stream->advance(stream->queued) : card.error();
    });
}

Result cuMemcpyAsync(char *to, char *from, size_t size, Stream *stream) {
    return on_stream(stream, [&](Card &card) {
        auto found = card.buffers.find(card.buffers.count(to) ? to : from);
        if (found == card.buffers.end() || size > found->second->size) {
            return refuse(INVALID_VALUE, "The copy fits no buffer of this card.");
        }
        stream->put([=, buffer = found->second, &card] {
            buffer->check(stream);
            if (!card.error()) memcpy(to, from, size);
        });
        return SUCCESS;
    });
}

// Launches.

// Every kernel is taken to use all its registers, which leaves room for 256 threads on a multiprocessor.
Result cuOccupancyMaxActiveBlocksPerMultiprocessor(int *blocks, Kernel *, int threads) {
    return in_context([&](Card &) { return answer(blocks, 256 / threads); });
}

struct LaunchConfig {
    unsigned grid[3], block[3], shared_bytes;
    Stream *stream;
};

Result cuLaunchKernelEx(const LaunchConfig *given, Kernel *kernel, void **arguments) {
    LaunchConfig config = *given;
    return on_stream(config.stream, [&](Card &card) {
        if (kernel->arch != card["arch"]) return refuse(NO_BINARY_FOR_GPU, "The kernel is for another make of card.");
        if (!config.grid[0] || config.grid[1] * config.grid[2] * config.block[1] * config.block[2] != 1) {
            return refuse(INVALID_VALUE, "The launch is empty, or has more than one dimension.");
        }
        std::vector<char *> slots(kernel->signature.size());
        std::vector<std::shared_ptr<Buffer>> buffers;
        for (size_t i = 0; i < slots.size(); i++) {
            bool is_buffer = kernel->signature[i] == 'b';
            memcpy(&slots[i], arguments[i], is_buffer ? 8 : 4);
            if (!is_buffer) continue;
            if (!card.buffers.count(slots[i])) return refuse(INVALID_VALUE, "An argument is no buffer of this card.");
            buffers.push_back(card.buffers[slots[i]]);
        }
        config.stream->put([=, &card]() mutable {
            for (auto &buffer : buffers) buffer->check(config.stream);
            execute(card, [&](bool wrong) { kernel->launch(slots.data(), config.grid[0], config.block[0], wrong); });
        });
        return SUCCESS;
    });
}

}  // extern "C"
