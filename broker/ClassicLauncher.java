import java.io.File;
import java.net.URI;
import java.util.ArrayList;
import java.util.Collection;
import java.util.List;
import org.apache.activemq.ActiveMQConnectionMetaData;
import org.apache.activemq.broker.BrokerFactory;
import org.apache.activemq.broker.BrokerService;
import org.apache.activemq.broker.region.policy.ConstantPendingMessageLimitStrategy;
import org.apache.activemq.broker.region.policy.PolicyEntry;
import org.apache.activemq.broker.region.policy.PolicyMap;
import org.apache.activemq.command.ActiveMQDestination;
import org.apache.activemq.command.ActiveMQQueue;
import org.apache.activemq.command.ActiveMQTopic;
import org.apache.activemq.store.kahadb.KahaDBPersistenceAdapter;

/** ActiveMQ Classic 5.17 or later. */
public final class ClassicLauncher extends Launcher {
    private BrokerService broker;

    public static void main(String[] arguments) {
        new ClassicLauncher().run();
    }

    @Override
    String start() throws Exception {
        String config = System.getProperty("pyxams.config");
        broker = config == null ? configure() : BrokerFactory.createBroker(new URI("xbean:" + config));
        broker.start();
        if (!broker.waitUntilStarted()) {
            throw new IllegalStateException("the broker did not start", broker.getStartException());
        }
        return ActiveMQConnectionMetaData.PROVIDER_VERSION;
    }

    /** The settings of activemq.xml, made without Spring, whose loading would double the time to start. */
    private static BrokerService configure() throws Exception {
        File data = new File(System.getProperty("pyxams.data"));
        BrokerService broker = new BrokerService();
        broker.setDataDirectoryFile(data);
        broker.setUseJmx(false);
        broker.setSchedulerSupport(true);
        broker.getSystemUsage().getMemoryUsage().setPercentOfJvmHeap(70);

        KahaDBPersistenceAdapter store = new KahaDBPersistenceAdapter();
        store.setDirectory(new File(data, "kahadb"));
        ((org.apache.activemq.broker.AbstractLocker) store.getLocker()).setFailIfLocked(true);
        broker.setPersistenceAdapter(store);

        ConstantPendingMessageLimitStrategy limit = new ConstantPendingMessageLimitStrategy();
        limit.setLimit(1000);
        PolicyEntry topics = new PolicyEntry();
        topics.setPendingMessageLimitStrategy(limit);
        PolicyMap policies = new PolicyMap();
        policies.put(new ActiveMQTopic(">"), topics);
        policies.put(new ActiveMQQueue(">"), queuePolicy(true));
        policies.put(new ActiveMQQueue("pyxams.>"), queuePolicy(false));
        broker.setDestinationPolicy(policies);

        broker.addConnector("tcp://127.0.0.1:" + System.getProperty("pyxams.openwire.port")).setName("openwire");
        broker.addConnector("stomp://127.0.0.1:" + System.getProperty("pyxams.stomp.port")).setName("stomp");
        return broker;
    }

    private static PolicyEntry queuePolicy(boolean forUsers) {
        PolicyEntry entry = new PolicyEntry();
        entry.setPrioritizedMessages(forUsers);
        // The cache can delete stored messages after a recovered OpenWire branch commits.
        entry.setUseCache(!forUsers);
        // As for a queue with no entry. An entry's own defaults are 400 and 64.
        entry.setMaxBrowsePageSize(Integer.MAX_VALUE);
        entry.setMaxProducersToAudit(1024);
        return entry;
    }

    @Override
    void stop() throws Exception {
        broker.stop();
    }

    @Override
    Collection<String> queues() throws Exception {
        List<String> names = new ArrayList<>();
        for (ActiveMQDestination destination : broker.getBroker().getDestinations()) {
            if (destination.isQueue()) {
                names.add(destination.getPhysicalName());
            }
        }
        return names;
    }
}
